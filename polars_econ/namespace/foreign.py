"""Other libraries' names for estimators and keywords, and ours."""

ESTIMATORS = {
    **dict.fromkeys(["ols", "OLS", "lm", "regress", "feols", "felm", "reghdfe", "areg"], "reg()"),
    **dict.fromkeys(["wls", "WLS"], "reg(..., weights=)"),
    **dict.fromkeys(["ivreg", "ivreg2", "ivregress", "tsls", "IV2SLS", "liml"], "iv()"),
    **dict.fromkeys(["xtreg", "plm", "PanelOLS", "RandomEffects"], "panel()"),
    **dict.fromkeys(["xtabond", "xtabond2", "pgmm"], "dynamic_panel()"),
    **dict.fromkeys(["fepois", "ppml", "ppmlhdfe"], "poisson()"),
    **dict.fromkeys(["feglm", "GLM", "logistic", "fracreg"], "glm(), logit(), probit() or poisson()"),
    **dict.fromkeys(["nbreg", "fenegbin"], "negbin()"),
    **dict.fromkeys(["polr", "OrderedModel"], "ologit() or oprobit()"),
    **dict.fromkeys(["multinom", "mnlogit", "MNLogit"], "mlogit()"),
    "heckit": "heckman()",
    **dict.fromkeys(["qreg", "rq", "quantreg"], "quantile()"),
    **dict.fromkeys(["rreg", "rlm"], "robust()"),
    **dict.fromkeys(["teffects", "aipw", "ipw", "lm_lin"], "ate()"),
    **dict.fromkeys(["rdrobust", "rdd", "rdplot"], "rd()"),
    "binsreg": "binscatter()",
    **dict.fromkeys(["att_gt", "csdid", "sunab", "did_imputation", "event_study"], "did()"),
    "newey": "reg(..., vcov=pe.HAC(...))",
}

KEYWORDS = {
    **dict.fromkeys(["cov_type", "cov_kwds", "vce", "se", "se_type", "robust"], "vcov="),
    **dict.fromkeys(["clusters", "cluster_entity", "groups"], "cluster="),
    **dict.fromkeys(["fe", "fixef", "fixed_effects", "entity_effects"], "'y ~ x | firm' in the formula"),
    **dict.fromkeys(["aweight", "aweights", "pweight", "pweights", "sample_weight"], "weights="),
    **dict.fromkeys(["fweight", "fweights", "freq_weights"], "weights= with weights_type='frequency'"),
    **dict.fromkeys(["panel_id", "index", "id", "unit"], "entity= and time="),
    **dict.fromkeys(["intercept", "fit_intercept", "noconstant"], "'y ~ 0 + x' for no intercept"),
    "split": "by=",
    "subset": ".filter(...) before the fit",
    "data": "pe.on(data) or data.econ",
    "fixef_rm": "singletons=",
    "ssc": "pe.Cluster(..., adjust=)",
    "exposure": "offset='log(exposure)'",
}
