site_name: forward-pp
strict: true
use_directory_urls: false # so that it opens from a folder
theme:
  name: readthedocs
  highlightjs: false # it would be fetched
hooks: [docs/mkdocs_hook.py]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            members_order: source
            filters: ["!^_"]
nav:
  - README.md
  - docs/tutorial.md
  - Using it:
      - docs/reconfigure.md
      - docs/proof.md
      - docs/options.md
      - docs/objectives.md
      - docs/plan.md
      - docs/report.md
      - docs/faults.md
      - docs/fault-levels.md
      - docs/profiles.md
      - docs/three-phase.md
      - docs/opf.md
      - docs/graphs.md
      - docs/planning.md
      - docs/recipes.md
  - Reference:
      - docs/api.md
      - docs/command.md
      - docs/tables.md
      - docs/files.md
      - data/README.md
  - Behind it:
      - docs/algorithm.md
      - docs/performance.md
      - docs/architecture.md
      - CONTRIBUTING.md
