defaults:
  - _self_
  - problem: heat
  - model: bspline
  - solver: null
  - experiment: null
  - override hydra/job_logging: disabled
  - override hydra/hydra_logging: disabled

problem_file: null # a problem of your own, in place of `problem`
method: dual # or pinn, or compare
tol: null # relative L2 error of each field; null means 1e-6
solver: {name: null} # null is the model's default; solver.steps and the like are in the manual
pinn: {} # pinn.width, pinn.steps and the like, for method=pinn
seed: 0
device: cpu
resume: null # the folder of an interrupted run
start: null # the folder of a trained run, whose weights to begin with
describe: false # print the derived system and functional
export: null # npz, csv or vtk
export_points: null # a number for all axes, or as in export_points.x=201; null follows the mesh
budget:
  unknowns: 2000000
  memory_gib: 3.0
  seconds: 120.0

hydra:
  output_subdir: null
  run:
    dir: ${run_folder:checkpoints/${problem_name:}/${now:%Y-%m-%d_%H-%M-%S_%f}}
  sweep:
    dir: checkpoints
    subdir: ${problem_name:}/${now:%Y-%m-%d_%H-%M-%S}_${hydra.job.num}
  help:
    template: |
      dualnn: differential equations by the dual variational principle

        dualnn problem=heat tol=1e-10
        dualnn my_rod.yaml problem.parameters.kappa=2
        dualnn experiment=paper_heat
        dualnn problem=heat model=mlp solver.steps=300
        dualnn problem=heat method=compare
        dualnn resume=checkpoints/heat/<run>

      $APP_CONFIG_GROUPS
      Keys and their defaults:

      $CONFIG
