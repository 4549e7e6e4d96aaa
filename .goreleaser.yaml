# goreleaser release --snapshot --clean builds every package into dist/.
version: 2
project_name: winnow

builds:
  - main: ./cmd/winnow
    env: [CGO_ENABLED=0]
    goos: [linux, darwin]
    goarch: [amd64, arm64]
    flags: [-trimpath]
    ldflags: ["-s -w -X winnow/internal/version.release={{ .Version }}"]
    mod_timestamp: "{{ .CommitTimestamp }}"
    hooks:
      # Each system links its own set of modules, so each binary gets its own notices.
      post: go run ./deploy/notices "{{ .Path }}" dist/notices/{{ .Os }}_{{ .Arch }}/THIRD-PARTY-NOTICES.txt

archives:
  - formats: [tar.gz]
    wrap_in_directory: true
    files:
      - README*
      - config.yaml
      - docs/*
      - deploy/prometheus/*
      - deploy/grafana/**/*
      - src: dist/notices/{{ .Os }}_{{ .Arch }}/THIRD-PARTY-NOTICES.txt
        strip_parent: true

nfpms:
  - formats: [deb]
    description: Filter server that speaks the Redis protocol
    maintainer: winnow
    section: database
    dependencies: [passwd] # for useradd
    contents:
      - src: config.yaml
        dst: /etc/winnow/config.yaml
        type: config|noreplace
        file_info:
          mode: 0640 # it may come to hold the password
      - src: deploy/systemd/winnow.service
        dst: /usr/lib/systemd/system/winnow.service
      - src: docs/*
        dst: /usr/share/doc/winnow/
      - src: dist/notices/{{ .Os }}_{{ .Arch }}/THIRD-PARTY-NOTICES.txt
        dst: /usr/share/winnow/THIRD-PARTY-NOTICES.txt # Slim systems drop most of /usr/share/doc.
      - src: deploy/prometheus/alerts.yml
        dst: /usr/share/winnow/alerts.yml
      - src: deploy/grafana/dashboards/winnow.json
        dst: /usr/share/winnow/dashboard.json
    scripts:
      postinstall: deploy/systemd/postinst
      preremove: deploy/systemd/prerm
      postremove: deploy/systemd/postrm

# Packages are built here and published by hand.
release:
  disable: true
changelog:
  disable: true
