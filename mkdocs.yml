site_name: qppo-lightning
site_description: Reinforcement learning that maximises a quantile of the return
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette: {primary: blue grey}

nav:
  - A first run: index.md
  - Tutorials:
      - The paper's experiments: tutorials/paper.md
      - From a sweep to a table: tutorials/sweep.md
      - Your own environment: tutorials/environment.md
      - Orders from your sales: tutorials/orders.md
      - Trades from your prices: tutorials/trades.md
  - How to:
      - Choose an objective, read a verdict: choosing.md
      - Bring an environment: environments.md
      - Write a Simulator: simulator.md
      - Let learners race: race.md
      - Learn hard problems: hard-problems.md
      - Use your own network or algorithm: extending.md
      - Work in Python: python.md
      - Sweep and report: sweeps.md
      - Scale and resume: scaling.md
      - Upgrade: changelog.md
  - Reference:
      - Commands and the run folder: usage.md
      - Settings: settings.md
      - Python: api.md
      - Objectives and limits: objectives.md
      - Orders: inventory.md
      - Trades: portfolio.md
      - Backtests: backtests.md
      - Data files: data.md
      - The paper in the code: paper.md
      - Design: development.md
  - Results:
      - Learning: results.md
      - Speed and memory: speed.md

extra_css: [style.css]
not_in_nav: /examples/
hooks: [benchmarks/site_hooks.py]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
