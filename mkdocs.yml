site_name: jaxsir
strict: true
hooks: [docs/generated.py]
exclude_docs: generated.py
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}

theme: {name: readthedocs, navigation_depth: 2}
extra_css: [site.css]

markdown_extensions: [pymdownx.superfences, {pymdownx.highlight: {use_pygments: false}}, {toc: {permalink: true}}]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false, returns_multiple_items: false, returns_named_value: false}
            heading_level: 3
            show_bases: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Start: [index.md, tutorial.md]
  - Pricing: [models.md, methods.md, american.md, rates.md, simulation.md, multi-asset.md, greeks.md, risk.md]
  - Fitting: [files.md, calibration.md, local-volatility.md, stochastic-local-volatility.md, studies.md, command-line.md]
  - API reference: [api/models.md, api/contracts.md, api/methods.md, api/pricing.md, api/market.md, api/calibration.md, api/risk.md]
  - About: [performance.md, papers.md, architecture.md, implementation.md, CONTRIBUTING.md, CHANGELOG.md]
