site_name: cmma
site_description: Find the metric that causes your KPI to rise, from past A/B tests.
use_directory_urls: false
exclude_docs: tools/
hooks: [docs/tools/links.py]
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false  # the site makes no outside requests
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search

nav:
  - Start:
      - index.md
      - tutorial.md
  - How-to guides:
      - shapes.md
      - events.md
      - platforms.md
      - databases.md
      - searches.md
      - offline.md
      - forecasts.md
      - impact.md
      - replay.md
      - operations.md
      - upgrading.md
  - Explanation:
      - idea.md
      - evidence.md
      - method.md
      - model.md
      - routes.md
      - simulation.md
      - performance.md
      - architecture.md
  - Reference:
      - configuration.md
      - inputs.md
      - data-quality.md
      - results.md
      - api.md
