# The manual as a site: `mkdocs build` or `mkdocs serve`. See docs/contributing.md.
site_name: dssp
site_dir: build/site
use_directory_urls: false  # so that the pages also open from disk, though without search
exclude_docs: /site/*.py
watch: [README.md, dssp]
hooks: [docs/site/pages.py, docs/site/api.py]

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # it comes from another host, and Pygments does the job
  navigation_depth: 3
extra_css: [site/style.css, site/highlight.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.magiclink
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/docstrings.py]
            docstring_style: null
            heading_level: 3
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_overloads: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - Start:
      - Overview: index.md  # README.md
      - tutorial.md
  - Robots:
      - how-to/safety.md
      - how-to/console.md
      - how-to/write-an-adapter.md
      - how-to/cameras.md
      - how-to/fleets.md
      - how-to/record.md
      - how-to/mrds.md
  - Many devices:
      - how-to/subscriptions.md
      - how-to/batches.md
      - how-to/collections.md
      - how-to/discovery.md
      - how-to/groups.md
      - how-to/history.md
      - how-to/jobs.md
      - how-to/foreign-soap.md
  - In production:
      - how-to/store.md
      - how-to/access.md
      - how-to/operate.md
  - Reference:
      - reference/services.md
      - reference/testing.md
      - reference/contracts.md
      - reference/behaviours.md
      - reference/simulator.md
      - reference/hardware.md
      - reference/manifests.md
      - reference/commands.md
      - reference/client-commands.md
      - reference/limits.md
  - Protocols:
      - reference/http.md
      - reference/websocket.md
      - reference/binary.md
      - reference/soap.md
      - reference/zenoh.md
  - Python API:  # written by docs/site/api.py
      - api/dssp.md
      - api/dssp.contracts.md
      - api/dssp.testing.md
  - Background:
      - architecture.md
      - threat-model.md
      - speed.md
      - alternatives.md
      - contributing.md
