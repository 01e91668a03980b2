"""The F form of Breusch and Godfrey's test."""

import statsmodels.formula.api as smf
from statsmodels.stats.diagnostic import acorr_breusch_godfrey
from support import close


def test_the_f_form_is_that_of_statsmodels(econ, panel):
    rows = panel.head(60).with_row_index("period")
    peer = acorr_breusch_godfrey(smf.ols("y ~ x + z", rows.to_pandas()).fit(), nlags=3, result_object=False)
    test = econ(rows).reg("y ~ x + z", time="period").test.breusch_godfrey(3, form="f")
    close([test.statistic, test.p_value], peer[2:])
    assert test.df == (3, 54)
