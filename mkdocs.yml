site_name: socjax
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - tutorial.md
  - choosing.md
  - Jobs: [control.md, nonlinear.md, simulation.md, mjx.md, cvxpy.md, files.md, extending.md]
  - Topics: [problems.md, solvers.md, derivatives.md, batches.md, remedies.md]
  - reference.md
  - Evidence: [benchmarks.md, papers.md]
  - architecture.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_options: {warn_missing_types: false}
