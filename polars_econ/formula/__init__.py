"""From a formula's text to columns. Each stage uses only those above it.

tokens        text       → names, numbers, operators and whole calls
syntax        one call   → a syntax tree, which is never evaluated
expressions   a tree     → an expression; the functions of one row, such as log(x), are listed here
bases         the sample → the columns of scale, poly, bs and ns, whose arguments `basis_calls` reads
factors       one token  → numbers and categories; calls that give several columns, such as C(g), are listed here
terms         one side   → products of factors, by the operators + - * : **
effects       one part   → the keys to absorb
language      the text   → a `Formula`, which has read no row yet
stepwise      the text   → one text for each model, if it has several outcomes or sw(); `several` reads them all
levels        the sample → the levels of the categories
coding        both       → named columns, with what was learnt written into their expressions

Beside them, `columns` checks the source's columns by name and type, `polars_exprs` and `callables` read what is given
as Python objects, `term_names` finds a fit's term by any spelling, and `advice` words the remedies for mistakes.
"""
