site_name: quimb-unravel
site_dir: .site
theme: readthedocs
nav:
  - A first run: index.md
  - Models: models.md
  - Circuits: circuits.md
  - Unravelings: unravelings.md
  - Choosing a method: choosing.md
  - Long runs: long-runs.md
  - Conventions and limits: conventions.md
  - Coming from QuTiP: qutip.md
  - Performance: performance.md
  - Architecture: architecture.md
  - API reference: api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # Types are in the signatures, and one entry may describe several parameters.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
