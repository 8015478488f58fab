site_name: pymc_calibrate
theme: readthedocs
nav:
  - Overview: index.md
  - Reading the results: reading.md
  - Choosing a statistic and a search: choosing.md
  - Intervals that a good prior shortens: fab.md
  - Contrasts, curves and one-sided tests: questions.md
  - Warnings: warnings.md
  - Supported models: models.md
  - Gallery: gallery.md
  - Hierarchical models: hierarchical.md
  - Censoring and survival: censoring.md
  - Plots: plots.md
  - Checking coverage: coverage.md
  - Speed and parallel work: speed.md
  - The method: method.md
  - Stored format: format.md
  - API reference: api.md
  - Contributing: contributing.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 2
