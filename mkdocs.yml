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
      - tutorials/tutorial.md
      - tutorials/experiment.md
  - How-to guides:
      - guides/installing.md
      - guides/building.md
      - guides/aperture.md
      - guides/bring-up.md
      - guides/calibration.md
      - guides/experiments.md
      - guides/questions.md
      - guides/exploring.md
      - guides/results.md
      - guides/catalog.md
      - guides/queue.md
      - guides/simulator.md
      - guides/testing.md
      - guides/extending.md
      - guides/drivers.md
      - contributing.md
  - Explanations:
      - explanations/how-it-works.md
      - explanations/model.md
      - explanations/methods.md
      - explanations/estimator.md
      - explanations/faults.md
      - explanations/accuracy.md
      - explanations/pace.md
      - explanations/architecture.md
  - Reference:
      - reference/glossary.md
      - reference/commands.md
      - reference/profile.md
      - reference/files.md
      - reference/limits.md
      - reference/pvs.md
      - reference/run-format.md
      - Python API:
          - reference/api.md
          - reference/api/krism.md
          - reference/api/cube.md
          - reference/api/plans.md
          - reference/api/profiles.md
          - reference/api/devices.md
          - reference/api/simulator.md
