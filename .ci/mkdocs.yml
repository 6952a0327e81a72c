site_name: mtclm_stats
docs_dir: ../docs
site_dir: ../site
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - data.md
  - formulas.md
  - model.md
  - tasks.md
  - inference.md
  - designs.md
  - effects.md
  - tuning.md
  - selection.md
  - posterior.md
  - validation.md
  - comparing.md
  - reporting.md
  - migrating.md
  - solvers.md
  - file-format.md
  - performance.md
  - paper.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warnings: false}
            inherited_members: true
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
