# The two deployments of `cmma serve`, for teams with work pools. See docs/operations.md.
#
#   export CMMA_CONFIG=/absolute/path/to/cmma.toml
#   prefect --no-prompt deploy --all --prefect-file deployments/prefect.yaml
#
# Workers need cmma installed, and the config at that path. Without a lasting disk, keep its sources and its output in a bucket.
name: cmma
pull: []

definitions:
  north_star: &north_star
    entrypoint: cmma.flows.north_star.north_star
    parameters:
      config: "{{ $CMMA_CONFIG }}"
    tags: [cmma]  # the config's `name`, by which [alerts] knows a run that crashes before it starts
    work_pool:
      name: cmma

deployments:
  - <<: *north_star
    name: weekly
    description: Updates the north-star verdict on a schedule.
    schedules:
      - cron: 0 7 * * 1
        timezone: UTC

  - <<: *north_star
    name: ad-hoc
    parameters:
      config: "{{ $CMMA_CONFIG }}"
      ad_hoc: true
    description: Try another KPI, candidates or experiments with a custom run. The weekly verdict stays as it is.
