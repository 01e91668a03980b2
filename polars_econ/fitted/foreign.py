"""Other libraries' names for a fit's attributes, and ours."""

ATTRIBUTES = {
    **dict.fromkeys(["params", "coef_", "coefs", "coefficients", "beta"], "fit.coef"),
    **dict.fromkeys(["bse", "std_errors", "stderr"], "fit.se"),
    **dict.fromkeys(["pvalues", "pvalue", "p_values"], "fit.p"),
    **dict.fromkeys(["tvalues", "tstats", "tstat", "coeftable"], "fit.tidy()"),
    **dict.fromkeys(["conf_int", "confidence_interval"], "fit.confint()"),
    **dict.fromkeys(["cov", "cov_params"], "fit.vcov"),
    **dict.fromkeys(["resid", "resids", "residuals"], "fit.augment(), which adds resid"),
    **dict.fromkeys(["fitted", "fittedvalues", "fitted_values"], "fit.predict()"),
    **dict.fromkeys(["rsquared", "r2"], "fit.stats['r2']"),
    **dict.fromkeys(["rsquared_adj", "adj_r2"], "fit.stats['adj_r2']"),
    **dict.fromkeys(["llf", "loglik"], "fit.stats['loglik']"),
    **dict.fromkeys(["aic", "bic", "ssr"], "fit.stats"),
    **dict.fromkeys(["wald_test", "f_test", "fvalue"], "fit.wald()"),
    **dict.fromkeys(["t_test", "lincom", "nlcom"], "fit.estimate()"),
    **dict.fromkeys(["coefplot", "iplot"], "fit.plot()"),
    "get_robustcov_results": "fit.with_vcov()",
    **dict.fromkeys(["get_margeff", "avg_slopes", "marginal_effects"], "fit.margins()"),
    "estimated_effects": "fit.fixef()",
    "wildboottest": "fit.test.wild_bootstrap()",
    "fit": "the result as it is: it has been fitted",
}
