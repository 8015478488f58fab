site_name: pymc_calibrate
theme: readthedocs
extra_css: [extra.css]
validation:
  anchors: warn
nav:
  - Overview: index.md
  - Start here:
      - Installation: install.md
      - Tutorial: tutorial.md
      - When you need calibration: when.md
  - Tasks:
      - Intervals: intervals.md
      - Tests: tests.md
      - Contrasts and curves: questions.md
      - Random effects: hierarchical.md
      - Censoring and survival: censoring.md
      - Checking the likelihood: fit.md
      - Predictions: predictions.md
      - Planning a study: planning.md
      - Plots: plots.md
      - Checking coverage: checking.md
      - Saving time: time.md
      - How to report: reporting.md
  - Help:
      - Glossary: glossary.md
      - Warnings: warnings.md
      - Supported models: models.md
  - Method:
      - The paper's calls: contours.md
      - How it works: method.md
      - How a prior shortens an interval: fab.md
  - Studies:
      - Coverage: coverage.md
      - Gallery: gallery.md
      - Benchmarks: speed.md
  - Reference:
      - Functions: api.md
      - Stored format: format.md
      - Contributing: contributing.md
plugins:
  - search
  - mkdocstrings:
      custom_templates: docs/templates
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            show_source: false
            heading_level: 2
