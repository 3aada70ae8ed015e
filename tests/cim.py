"""A CGMES 2.4.15 export with nodes and breakers: a ring of stations, open beside the infeed."""

import zipfile

CIM = "http://iec.ch/TC57/2013/CIM-schema-cim16#"
SPACES = {
    "cim": CIM,
    "md": "http://iec.ch/TC57/61970-552/ModelDescription/1#",
    "rdf": "http://www.w3.org/1999/02/22-rdf-syntax-ns#",
}
PROFILES = {"EQ": "EquipmentCore/3/1", "SSH": "SteadyStateHypothesis/1/1"}
STATIONS = ["Works", "Mill", "Ford", "Church", "School"]


def write_cgmes(path):
    objects = {"EQ": [], "SSH": []}

    def add(kind, name, state=None, **fields):
        """A value that starts with # refers to another object."""
        for profile, own in (("EQ", {"name": name, **fields}), ("SSH", state or {})):
            cells = "".join(
                f'<cim:{kind}.{key} rdf:resource="{value}"/>'
                if "#" in str(value)
                else f"<cim:{kind}.{key}>{value}</cim:{kind}.{key}>"
                for key, value in own.items()
            )
            head = f'rdf:ID="_{name}"' if profile == "EQ" else f'rdf:about="#_{name}"'
            objects[profile] += [f"<cim:{kind} {head}>{cells}</cim:{kind}>"] * bool(own)
        return f"#_{name}"

    def connect(equipment, *nodes):
        return [
            add(
                "Terminal",
                f"{equipment[2:]}-{number}",
                {"connected": "true"},
                ConductingEquipment=equipment,
                ConnectivityNode=node,
                sequenceNumber=number,
            )
            for number, node in enumerate(nodes, start=1)
        ]

    voltage, levels, busbars = add("BaseVoltage", "20kV", nominalVoltage=20), [], []
    for name in STATIONS:
        levels.append(
            add(
                "VoltageLevel",
                f"{name}-20",
                BaseVoltage=voltage,
                Substation=add("Substation", name),
            )
        )
        busbars.append(add("ConnectivityNode", f"{name}-bar", ConnectivityNodeContainer=levels[-1]))
        connect(add("EnergyConsumer", f"{name}-load", {"p": 1.0, "q": 0.2}), busbars[-1])
    for line in range(len(STATIONS)):
        bays = []
        for end in (line, (line + 1) % len(STATIONS)):
            name = f"{STATIONS[end]}-K{line}"
            bays.append(
                add("ConnectivityNode", f"{name}-bay", ConnectivityNodeContainer=levels[end])
            )
            state = {"open": str((line, end) == (4, 0)).lower()}
            connect(
                add("LoadBreakSwitch" if end else "Breaker", name, state), busbars[end], bays[-1]
            )
        cable = add("ACLineSegment", f"K{line}", r=0.4, x=0.2, bch=0.0, gch=0.0, length=2.0)
        limits = add("OperationalLimitSet", f"K{line}-limits", Terminal=connect(cable, *bays)[0])
        add("CurrentLimit", f"K{line}-rating", OperationalLimitSet=limits, value=300)
    mode = f"{CIM}RegulatingControlModeKind.voltage"
    control = add(
        "RegulatingControl", "control", {"enabled": "true", "targetValue": 20.4}, mode=mode
    )
    state = {"controlEnabled": "true", "referencePriority": 1, "p": 0, "q": 0}
    connect(add("ExternalNetworkInjection", "infeed", state, RegulatingControl=control), busbars[0])

    spaces = " ".join(f'xmlns:{name}="{space}"' for name, space in SPACES.items())
    with zipfile.ZipFile(path, "w") as archive:
        for name, profile in PROFILES.items():
            model = f"<md:Model.profile>http://entsoe.eu/CIM/{profile}</md:Model.profile>"
            head = f'<md:FullModel rdf:about="urn:uuid:{name}">{model}</md:FullModel>'
            archive.writestr(
                f"{name}.xml", f"<rdf:RDF {spaces}>{head}{''.join(objects[name])}</rdf:RDF>"
            )
