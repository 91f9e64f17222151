site_name: bayesme
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
hooks: [scripts/site_pages.py]
markdown_extensions: [pymdownx.superfences]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
nav:
  - index.md
  - notebooks.md
  - Designs: [regression.md, errors.md, support.md, pooled.md, exposure.md, calibration.md, capture.md]
  - Using it: [fitting.md, true-values.md, groups.md, survival.md, workflow.md, pymc.md, studies.md, files.md, command.md, warnings.md, coming-from.md]
  - How good it is: [evidence.md, speed.md]
  - Looking further: [reference.md, models.md, extending.md, architecture.md, contributing.md]
