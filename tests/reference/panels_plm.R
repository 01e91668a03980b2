# Writes panels_plm.json: Rscript panels_plm.R (R 4.2, plm 2.6-2). The data are EmplUK less every seventh row.
suppressMessages(library(plm))
data("EmplUK")
d <- EmplUK[seq_len(nrow(EmplUK)) %% 7 != 3, ]
ix <- c("firm", "year")
numbers <- function(x) paste0("[", paste(sprintf("%.15g", x), collapse = ", "), "]")
entry <- function(name, ...) {
  x <- list(...)
  sprintf('"%s": {%s}', name, paste(sprintf('"%s": %s', names(x), vapply(x, numbers, "")), collapse = ", "))
}
# Firms 1 to 5 keep one row, and 6 to 10 two. `sector` is constant within a firm.
place <- ave(d$year, d$firm, FUN = seq_along)
short <- d[!(d$firm <= 5 & place > 1 | d$firm <= 10 & place > 2), ]
static <- function(name, formula, model, ...) {
  m <- plm(formula, short, index = ix, model = model, ...)
  pool <- plm(formula, short, index = ix, model = "pooling")
  extra <- switch(name, within = list(effects = pFtest(m, pool)$statistic),
                  random = list(effects = plmtest(pool, type = "bp")$statistic), list())
  if (model == "random") extra$sigma <- sqrt(ercomp(m)$sigma2)
  if (model != "between") extra$cr0 <- sqrt(diag(vcovHC(m, method = "arellano", type = "HC0")))
  do.call(entry, c(list(name, coef = coef(m), se = sqrt(diag(vcov(m)))), extra))
}
dynamic <- function(name, formula, k, ...) {
  m <- pgmm(formula, d, index = ix, ...)
  V <- vcovHC(m)
  entry(name, coef = coef(m)[k], se = sqrt(diag(V))[k], hansen = sargan(m)$statistic,
        ar = c(mtest(m, 1, V)$statistic, mtest(m, 2, V)$statistic))
}
f <- log(emp) ~ log(wage) + log(capital) + sector
g <- log(emp) ~ lag(log(emp), 1) + log(wage) + log(capital) | lag(log(emp), 2:4) + lag(log(wage), 1:2)
writeLines(c("{", paste(c(
  static("within", f, "within"), static("two-way", f, "within", effect = "twoways"), static("random", f, "random"),
  static("between", f, "between"), static("pooled", f, "pooling"),
  static("random with years", update(f, . ~ . + factor(year)), "random"),
  dynamic("one step", g, 1:3, effect = "individual", model = "onestep"),
  dynamic("two steps", g, 1:3, effect = "twoways", model = "twosteps"),
  dynamic("collapsed", g, 1:3, effect = "individual", model = "twosteps", collapse = TRUE)
), collapse = ",\n"), "}"), "panels_plm.json")
