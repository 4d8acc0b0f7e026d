site_name: KRISM
site_description: The manual of the software that runs an adaptive hyperspectral imager
use_directory_urls: false
exclude_docs: tools/
hooks: [docs/tools/site_hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/tools/site_hooks.py:DoctestExamples]
            inherited_members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorial.md
      - experiment.md
  - How-to guides:
      - installing.md
      - building.md
      - aperture.md
      - bring-up.md
      - calibration.md
      - experiments.md
      - existing-run-engine.md
      - views.md
      - replay.md
      - analysis.md
      - catalog.md
      - catalog-upkeep.md
      - queue.md
      - simulator.md
      - drivers.md
      - contributing.md
  - Explanations:
      - how-it-works.md
      - model.md
      - methods.md
      - estimator.md
      - rival-estimators.md
      - exposure.md
      - calibration-method.md
      - simulator-model.md
      - faults.md
      - accuracy.md
      - effects.md
      - pace.md
      - architecture.md
  - Reference:
      - glossary.md
      - commands.md
      - profile.md
      - driver-keys.md
      - sessions.md
      - results.md
      - files.md
      - certificates.md
      - pvs.md
      - run-format.md
      - Python API:
          - api.md
          - api/krism.md
          - api/cube.md
          - api/plans.md
          - api/profiles.md
          - api/devices.md
          - api/simulator.md
  - Appendix:
      - appendix-accuracy.md
      - appendix-calibration-limits.md
