"""PETSc's options for the conforming RT x DG problem, as the DOLFINx peers solve it."""

import channel

NEWTON = {
    "snes_rtol": channel.RTOL,
    "snes_atol": 0,
    "snes_stol": 0,
    "snes_linesearch_type": "none",
    "snes_error_if_not_converged": True,
}
MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,
}
GMRES = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_rtol": 1e-3, "ksp_max_it": 500}
SCHUR = GMRES | {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "full",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "bjacobi",
    "fieldsplit_1_ksp_type": "preonly",
}
SCHUR_HYPRE = SCHUR | {
    "fieldsplit_1_pc_type": "hypre",
    "fieldsplit_1_pc_hypre_boomeramg_coarsen_type": "HMIS",
    "fieldsplit_1_pc_hypre_boomeramg_interp_type": "ext+i",
    "fieldsplit_1_pc_hypre_boomeramg_P_max": 4,
}
SCHUR_GAMG = SCHUR | {
    "fieldsplit_1_pc_type": "gamg",
    "fieldsplit_1_pc_gamg_threshold": 0.01,
    "fieldsplit_1_mg_levels_ksp_type": "richardson",
    "fieldsplit_1_mg_levels_ksp_max_it": 1,
    "fieldsplit_1_mg_levels_pc_type": "sor",
}
BY_NAME = {"mumps": MUMPS, "gamg": SCHUR_GAMG, "hypre": SCHUR_HYPRE}
