site_name: mtclm_stats
docs_dir: ../docs
site_dir: ../site
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - tutorial.md
  - Guide:
      - guide/data.md
      - guide/formulas.md
      - guide/laboratory.md
      - guide/model.md
      - guide/tasks.md
      - guide/branches.md
      - guide/smooths.md
      - guide/large.md
      - guide/inference.md
      - guide/designs.md
      - guide/clusters.md
      - guide/effects.md
      - guide/tuning.md
      - guide/selection.md
      - guide/posterior.md
      - guide/panels.md
      - guide/validation.md
      - guide/comparing.md
      - guide/diagnostic.md
      - guide/reporting.md
      - guide/saving.md
      - guide/solvers.md
      - guide/migrating.md
  - Reference:
      - api.md
      - reference/data.md
      - reference/formulas.md
      - reference/results.md
      - reference/combinations.md
      - reference/file-format.md
  - Evidence:
      - evidence/performance.md
      - evidence/large.md
      - evidence/intervals.md
      - evidence/laboratory.md
      - evidence/lists.md
      - evidence/panels.md
      - evidence/scores.md
      - evidence/branches.md
      - evidence/clusters.md
      - evidence/smooths.md
      - evidence/paper.md
  - Internals:
      - architecture.md
      - internals/algorithms.md
      - internals/tuning.md
      - internals/selection.md
      - internals/validation.md
      - internals/sampler.md
      - internals/quadrature.md
      - internals/smooths.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: numpy
            docstring_section_style: list
            force_inspection: true  # Shared parameter text is filled in on import.
            inherited_members: true
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
