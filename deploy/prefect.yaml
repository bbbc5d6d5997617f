# Deployments for a Prefect work pool. From the folder that relative paths should start in:
#   prefect work-pool create implicitda --type process
#   prefect deploy --all --no-prompt --prefect-file deploy/prefect.yaml
#   prefect worker start --pool implicitda
name: implicitda

deployments:
  - name: local
    description: A study on a local Dask cluster.
    entrypoint: implicitda.flows.orchestration.study_flow
    parameters: { study: quick, out: results/quick }
    work_pool: { name: implicitda }

  - name: slurm
    description: A study whose Dask workers are Slurm jobs. The Prefect worker runs on a login node.
    entrypoint: implicitda.flows.orchestration.study_flow
    parameters: { study: paper, out: results/paper, cluster: deploy/slurm.toml }
    work_pool: { name: implicitda }

  - name: local
    description: A convergence study on a local Dask cluster.
    entrypoint: implicitda.flows.orchestration.convergence_flow
    parameters: { study: convergence, out: results/convergence }
    work_pool: { name: implicitda }

  - name: local
    description: A fit of a model's parameters on a local Dask cluster. Give config and data.
    entrypoint: implicitda.flows.orchestration.fit_flow
    work_pool: { name: implicitda }

  - name: local
    description: One filter on your own observations. Give config and data.
    entrypoint: implicitda.flows.orchestration.assimilate_flow
    work_pool: { name: implicitda }

  - name: local
    description: One analysis of an ensemble of restart files. Give config and observations.
    entrypoint: implicitda.flows.orchestration.analyse_flow
    work_pool: { name: implicitda }

  - name: local
    description: A comparison of filters on your own observations. Give config and data.
    entrypoint: implicitda.flows.orchestration.verify_flow
    work_pool: { name: implicitda }
