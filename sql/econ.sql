-- Econometrics macros for DuckDB. In the shell:  .read econ.sql
-- README.md, beside this file, shows each one. Names with two underscores (econ__) are internal and may change.
--
-- Inside, a table of rows has a weight w and a list of numbers z, and a matrix is a list of its rows.
-- Every ORDER BY names its direction and every / has a DOUBLE, so default_order and integer_division change nothing.
-- query() writes one aggregate for each entry of z, so the work is that of a hand-written query of any width.


-- Text for query(). A caller's names only ever enter it through the first two.

CREATE OR REPLACE TEMP MACRO econ__name(name) AS '"' || replace(name, '"', '""') || '"';

CREATE OR REPLACE TEMP MACRO econ__table(name) AS 'query_table(''' || replace(name, '''', '''''') || ''')';

CREATE OR REPLACE TEMP MACRO econ__commas(items) AS list_reduce(items, lambda a, b: a || ', ' || b);

CREATE OR REPLACE TEMP MACRO econ__each(size, template) AS
    '[' || econ__commas([replace(template, '#', i::VARCHAR) FOR i IN generate_series(1, size)]) || ']';

CREATE OR REPLACE TEMP MACRO econ__read_number(name) AS
    CASE WHEN name IS NULL THEN '1e0'
    ELSE format('econ__number(given.{}, ''{}'')', econ__name(name), replace(name, '''', '''''')) END;

CREATE OR REPLACE TEMP MACRO econ__read_numbers(names) AS
    CASE WHEN len(names) > 0 AND list_count(names) = len(names)
    THEN '[' || econ__commas([econ__read_number(item) FOR item IN names]) || ']'
    ELSE error('econ: give a list of one or more column names, such as [''x1'', ''x2''].') END;

CREATE OR REPLACE TEMP MACRO econ__read_key(name) AS coalesce('econ__key(given.' || econ__name(name) || ')', '0');


-- The sample. Null, NaN and ±inf are all missing.

CREATE OR REPLACE TEMP MACRO econ__number(x, name) AS
    CASE WHEN NOT regexp_full_match(typeof(x), 'U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|FLOAT|DOUBLE|DECIMAL.*\)|BOOLEAN')
    THEN error(format('econ: ''{}'' has type {}, and a number is needed. Cast it, or make dummies.', name, typeof(x)))
    WHEN isfinite(x::DOUBLE) THEN x::DOUBLE END;

-- Text keys are compared byte by byte, whatever their collation.
CREATE OR REPLACE TEMP MACRO econ__key(x VARCHAR) AS x COLLATE "binary", (x) AS
    CASE WHEN typeof(x) NOT IN ('FLOAT', 'DOUBLE') THEN x WHEN isfinite(TRY_CAST(x AS DOUBLE)) THEN x END;

CREATE OR REPLACE TEMP MACRO econ__usable(z, w) AS
    CASE WHEN w < 0 THEN error('econ: some weights are negative. Correct or filter those rows.')
    ELSE coalesce(w > 0 AND list_count(z) = len(z), false) END;

CREATE OR REPLACE TEMP MACRO econ__sample(source, names, weights, first_key, second_key) AS TABLE
    FROM query(format(
        'SELECT {} AS z, {} AS w, {} AS level, {} AS unit FROM {} AS given',
        econ__read_numbers(names), econ__read_number(weights), econ__read_key(first_key), econ__read_key(second_key),
        econ__table(source)
    )) AS r
    WHERE econ__usable(r.z, r.w) AND r.level IS NOT NULL AND r.unit IS NOT NULL;


-- Sums. `relation` names a table of the calling macro.

CREATE OR REPLACE TEMP MACRO econ__means(relation, size) AS TABLE
    FROM query(format(
        'SELECT level, count(*) AS n, fsum(w) AS total, min(unit) = max(unit) AS is_nested, {} AS mean
         FROM {} GROUP BY level',
        econ__each(size, 'fsum(w * z[#]) / fsum(w)'), relation
    ));

CREATE OR REPLACE TEMP MACRO econ__unit_sums(relation, size) AS TABLE
    FROM query(format(
        'SELECT unit, count(*) AS n, {} AS z FROM {} GROUP BY unit', econ__each(size, 'sum(w * z[#])'), relation
    ));

CREATE OR REPLACE TEMP MACRO econ__products(relation, size) AS TABLE
    WITH econ__triangle AS (
        FROM query(format(
            'SELECT count(*) AS n, [{}] AS lower FROM {}',
            econ__commas([econ__each(j, format('sum(w * z[{}] * z[#])', j)) FOR j IN generate_series(1, size)]), relation
        ))
    )
    SELECT t.n, [
        [t.lower[greatest(i, j)][least(i, j)] FOR j IN generate_series(1, size)] FOR i IN generate_series(1, size)
    ] AS matrix
    FROM econ__triangle AS t;


-- Small vectors and matrices.

CREATE OR REPLACE TEMP MACRO econ__minus(a, b) AS list_transform(a, lambda a_i, a_at: a_i - b[a_at]);

CREATE OR REPLACE TEMP MACRO econ__times(m, v) AS [list_inner_product(m_row, v) FOR m_row IN m];

-- v′m, for a matrix with `size` columns.
CREATE OR REPLACE TEMP MACRO econ__mix(v, m, size) AS
    [list_inner_product(v, [m_row[m_at] FOR m_row IN m]) FOR m_at IN generate_series(1, size)];

CREATE OR REPLACE TEMP MACRO econ__unit(place, size) AS [(u_at = place)::DOUBLE FOR u_at IN generate_series(1, size)];


-- The table with `columns` replaced by their deviations from the weighted mean of their level of `absorb`.
-- A row that lacks any of them, its level or a positive weight is null in all of them.
CREATE OR REPLACE TEMP MACRO econ_within(source, columns, absorb, weights := NULL) AS TABLE
    WITH econ__all AS MATERIALIZED (
        FROM query(format(
            'SELECT given.*, {} AS econ__z, {} AS econ__w, {} AS econ__level FROM {} AS given',
            econ__read_numbers(columns), econ__read_number(weights), econ__read_key(absorb), econ__table(source)
        ))
    ),
    econ__rows AS (
        SELECT econ__z AS z, econ__w AS w, econ__level AS level, 0 AS unit
        FROM econ__all WHERE econ__usable(econ__z, econ__w)
    ),
    econ__joined AS (
        SELECT a.*, CASE WHEN econ__usable(a.econ__z, a.econ__w) THEN econ__minus(a.econ__z, m.mean) END AS econ__left
        FROM econ__all AS a LEFT JOIN econ__means('econ__rows', len(columns)) AS m ON a.econ__level = m.level
    )
    FROM query(format(
        'SELECT * EXCLUDE (econ__z, econ__w, econ__level, econ__left) REPLACE ({}) FROM econ__joined',
        econ__commas(list_transform(columns, lambda item, i: format('econ__left[{}] AS {}', i, econ__name(item))))
    ));


-- Σ w·a·b for each pair of `columns`, about their means: overall, or within the levels of `absorb`.
CREATE OR REPLACE TEMP MACRO econ_gram(source, columns, weights := NULL, absorb := NULL, center := true) AS TABLE
    WITH econ__rows AS MATERIALIZED (FROM econ__sample(source, columns, weights, absorb, NULL)),
    econ__centred AS (
        SELECT r.w, CASE
            WHEN center THEN econ__minus(r.z, m.mean)
            WHEN absorb IS NULL THEN r.z
            ELSE error('econ_gram: absorbing an effect centres the columns. Leave center or absorb out.')
        END AS z
        FROM econ__rows AS r JOIN econ__means('econ__rows', len(columns)) AS m ON r.level = m.level
    )
    SELECT columns[a.i] AS term, columns[b.j] AS other, coalesce(p.matrix[a.i][b.j], 0) AS product, p.n
    FROM econ__products('econ__centred', len(columns)) AS p,
        generate_series(1, len(columns)) AS a(i), generate_series(1, len(columns)) AS b(j)
    ORDER BY a.i ASC, b.j ASC;


-- For each cluster and each of `columns`, Σ w·residual·x, with x about its mean as in econ_gram.
CREATE OR REPLACE TEMP MACRO econ_cluster_sums(
    source, columns, residual, cluster, weights := NULL, absorb := NULL, center := true
) AS TABLE
    WITH econ__rows AS MATERIALIZED (FROM econ__sample(source, list_append(columns, residual), weights, absorb, cluster)),
    econ__scores AS (
        SELECT r.unit, r.w * r.z[-1] AS w, CASE
            WHEN center THEN econ__minus(r.z, m.mean)
            WHEN absorb IS NULL THEN r.z
            ELSE error('econ_cluster_sums: absorbing an effect centres the columns. Leave center or absorb out.')
        END AS z
        FROM econ__rows AS r JOIN econ__means('econ__rows', len(columns) + 1) AS m ON r.level = m.level
    )
    SELECT s.unit AS "cluster", unnest(columns) AS term, unnest(s.z) AS score, s.n
    FROM econ__unit_sums('econ__scores', len(columns)) AS s;


-- Each distinct time with its period, a whole number. Times are read through text so that any type binds.
CREATE OR REPLACE TEMP MACRO econ__periods(relation, every) AS TABLE
    WITH econ__times AS (
        SELECT t.moment, row_number() OVER (ORDER BY t.moment ASC) AS position,
            regexp_matches(typeof(t.moment), '^(DATE|TIMESTAMP)') AS is_date,
            TRY_CAST(t.moment::VARCHAR AS DECIMAL(38, 12)) AS number,
            TRY_CAST(t.moment::VARCHAR AS TIMESTAMP) AS stamp,
            regexp_extract(every::VARCHAR, '^([1-9]\d*)(y|q|mo|w|d)$', ['size', 'unit']) AS duration
        FROM (SELECT DISTINCT moment FROM query_table(relation) WHERE moment IS NOT NULL) AS t
    ),
    econ__offsets AS (
        SELECT *, number - min(number) OVER () AS distance, TRY_CAST(every::VARCHAR AS DOUBLE) AS step,
            -- Years and quarters start in January, and weeks on Monday.
            CASE WHEN duration.unit IN ('w', 'd') THEN date_diff('day', DATE '1970-01-01', stamp::DATE) + 3
            ELSE year(stamp) * 12 + month(stamp) - 1 END AS calendar
        FROM econ__times
    )
    SELECT moment, CASE
        WHEN NOT is_date AND (number IS NULL OR regexp_matches(typeof(moment), '^(VARCHAR|ENUM)'))
            THEN error(format('econ: the time column has type {}. Cast it to whole numbers or dates.', typeof(moment)))
        WHEN every::VARCHAR = 'observed' OR (is_date AND every IS NULL) THEN position
        WHEN is_date AND duration.unit = ''
            THEN error('econ: for dates, every is ''observed'' or a count of y, q, mo, w or d, such as ''1mo''.')
        WHEN is_date
            THEN floor(calendar::DOUBLE
                / (duration.size::INT * MAP {'y': 12, 'q': 3, 'mo': 1, 'w': 7, 'd': 1}[duration.unit]))
        WHEN every IS NULL AND number <> floor(number)
            THEN error('econ: the times are not whole numbers. Pass the length of a period, as in every := 0.25.')
        WHEN every IS NULL THEN distance::HUGEINT // greatest(
            (SELECT list_reduce(list(DISTINCT o.gap), lambda a, b: gcd(a, b))
             FROM (SELECT coalesce(distance - lag(distance) OVER (ORDER BY position ASC), 0)::HUGEINT AS gap
                   FROM econ__offsets) AS o), 1)
        WHEN NOT coalesce(step > 0 AND isfinite(step), false)
            THEN error('econ: for numbered times, every is a positive number or ''observed''.')
        WHEN abs(distance / step - round(distance / step)) > (CASE WHEN step = floor(step) THEN 0 ELSE 0.01 END)
            THEN error('econ: the times are not a whole number of steps apart. Correct every, or pass ''observed''.')
        ELSE round(distance / step)
    END::BIGINT AS period
    FROM econ__offsets;


-- For each lag m from 0 to `lags` and each pair of `columns`, Σ a(t)·b(t − m) within `entity`, about the means.
-- Rows are matched on periods, so a gap gives no product.
CREATE OR REPLACE TEMP MACRO econ_lagged_products(
    source, columns, "time", lags, entity := NULL, every := NULL, center := true
) AS TABLE
    WITH econ__all AS MATERIALIZED (
        FROM query(format(
            'SELECT {} AS z, {} AS moment, {} AS unit FROM {} AS given',
            econ__read_numbers(columns), econ__read_key("time"), econ__read_key(entity), econ__table(source)
        ))
    ),
    -- Periods come from every row of the source, complete or not.
    econ__rows AS MATERIALIZED (
        SELECT a.unit, p.period, 0 AS level, 1e0 AS w, any_value(a.z) AS z
        FROM econ__all AS a JOIN econ__periods('econ__all', every) AS p ON a.moment = p.moment
        WHERE a.unit IS NOT NULL
        GROUP BY a.unit, p.period
        HAVING CASE WHEN count(*) > 1 THEN error(format(
            'econ_lagged_products: more than one row has the time {}, so the period is repeated. '
            'Remove or combine the duplicates, or pass entity for a panel.', min(a.moment)::VARCHAR))
        ELSE econ__usable(any_value(a.z), 1) END
    ),
    econ__centred AS MATERIALIZED (
        SELECT r.unit, r.period, CASE WHEN center THEN econ__minus(r.z, m.mean) ELSE r.z END AS z
        FROM econ__rows AS r, econ__means('econ__rows', len(columns)) AS m
    ),
    econ__lags AS (
        FROM generate_series(0, CASE WHEN lags >= 0 AND lags = floor(lags) THEN lags::BIGINT
            ELSE error('econ_lagged_products: lags must be a whole number of at least 0.') END) AS l(m)
    ),
    econ__pairs AS (
        SELECT a.m, a.z, b.z AS earlier
        FROM (SELECT c.*, l.m, c.period - l.m AS wanted FROM econ__centred AS c, econ__lags AS l) AS a
        JOIN econ__centred AS b ON a.unit = b.unit AND a.wanted = b.period
    ),
    econ__sums AS (
        FROM query(format(
            'SELECT m, count(*) AS n, [{}] AS matrix FROM econ__pairs GROUP BY m',
            econ__commas([
                econ__each(len(columns), format('sum(z[{}] * earlier[#])', j)) FOR j IN generate_series(1, len(columns))
            ])
        ))
    )
    SELECT l.m AS lag, columns[a.i] AS term, columns[b.j] AS other,
        coalesce(s.matrix[a.i][b.j], 0) AS product, coalesce(s.n, 0) AS n
    FROM econ__lags AS l LEFT JOIN econ__sums AS s ON l.m = s.m,
        generate_series(1, len(columns)) AS a(i), generate_series(1, len(columns)) AS b(j)
    ORDER BY l.m ASC, a.i ASC, b.j ASC;


-- Gram–Schmidt from the Gram matrix of (constant, terms, outcome). The rows of `basis` turn those columns into
-- orthonormal ones, and `residual` turns them into the outcome's residual. `squares` are from before centring.
CREATE OR REPLACE TEMP MACRO econ__orthogonalise(relation, terms) AS TABLE
    WITH RECURSIVE econ__steps(j, gram, squares, basis, residual) AS (
        SELECT 1, g.gram, g.squares, []::DOUBLE[][], econ__unit(1, len(terms) + 2) FROM query_table(relation) AS g
        UNION ALL
        SELECT j + 1, gram, squares, basis,
            econ__minus(econ__unit(j + 1, len(gram)), econ__mix(econ__times(basis, gram[j + 1]), basis, len(gram)))
        FROM (
            SELECT j, gram, squares, CASE
                -- What is left of the column is judged against the squares that cancelled to leave it.
                WHEN j > 1 AND NOT remainder > greatest(
                    1e-11 * list_sum(list_transform(residual, lambda r, i: r * r * gram[i][i])),
                    1e-25 * list_sum(list_transform(residual, lambda r, i: r * r * squares[i])))
                THEN error(format(
                    'econ_reg: ''{}'' is collinear with the constant, the absorbed effect or earlier terms, or too '
                    'nearly so. Drop it, or centre it before taking powers.', terms[j - 1]))
                ELSE list_append(basis, [r / sqrt(remainder) FOR r IN residual])
            END AS basis
            FROM (SELECT *, list_inner_product(residual, econ__times(gram, residual)) AS remainder FROM econ__steps)
            WHERE j < len(gram)
        )
    )
    SELECT s.basis, s.residual FROM econ__steps AS s WHERE s.j = len(terms) + 2;


CREATE OR REPLACE TEMP MACRO econ__is_known(keyword, given, allowed) AS
    CASE WHEN list_contains(allowed, lower(given)) THEN true
    ELSE error(format(
        'econ_reg: {} := ''{}'' is not known. Choose from {}.', keyword, coalesce(given, 'NULL'), econ__commas(allowed)
    )) END;


-- Least squares of `y` on the list `x`, with a constant or one absorbed effect.
-- Errors are iid, HC1 (vcov := 'HC1') or clustered (cluster := 'column').
CREATE OR REPLACE TEMP MACRO econ_reg(
    source, y, x, weights := NULL, absorb := NULL, vcov := NULL, cluster := NULL,
    weights_type := 'analytic', singletons := 'drop'
) AS TABLE
    WITH econ__options AS (
        SELECT CASE WHEN cluster IS NOT NULL THEN 'cluster' WHEN lower(vcov) <> 'iid' THEN 'hc1' ELSE 'iid' END AS kind,
            lower(weights_type) = 'frequency' AS is_frequency,
            lower(singletons) = 'keep' OR absorb IS NULL AS keeps_all
        WHERE CASE WHEN cluster IS NOT NULL AND vcov IS NOT NULL THEN error('econ_reg: pass vcov or cluster, not both.')
            ELSE econ__is_known('vcov', coalesce(vcov, 'iid'), ['iid', 'hc1', 'robust', 'hetero'])
                AND econ__is_known('weights_type', weights_type, ['analytic', 'frequency'])
                AND econ__is_known('singletons', singletons, ['drop', 'keep']) END
    ),
    econ__rows AS MATERIALIZED (
        SELECT r.* FROM econ__sample(source, list_append(x, y), weights, absorb, cluster) AS r
        WHERE CASE WHEN lower(weights_type) = 'frequency' AND r.w <> floor(r.w)
            THEN error('econ_reg: some weights are not whole numbers, so they are not frequencies. Round them.')
            ELSE true END
    ),
    econ__levels AS MATERIALIZED (
        SELECT m.*, CASE WHEN o.is_frequency THEN m.total ELSE m.n END AS observations
        FROM econ__means('econ__rows', len(x) + 1) AS m, econ__options AS o
        WHERE o.keeps_all OR observations > 1
    ),
    econ__counts AS MATERIALIZED (
        SELECT coalesce(sum(l.observations), 0) AS n, len(x) + count(*) AS k, bool_and(l.is_nested) AS is_nested,
            any_value(l.mean) AS mean
        FROM econ__levels AS l
    ),
    econ__level_sizes AS (SELECT l.total AS w, l.mean AS z FROM econ__levels AS l),
    econ__centred AS NOT MATERIALIZED (
        SELECT r.unit, r.w, list_prepend(1e0, econ__minus(r.z, l.mean)) AS z
        FROM econ__rows AS r JOIN econ__levels AS l ON r.level = l.level
    ),
    econ__gram AS MATERIALIZED (
        SELECT p.matrix AS gram,
            list_transform(p.matrix, lambda g, i: g[i] + CASE WHEN i > 1 THEN b.matrix[i - 1][i - 1] ELSE 0 END) AS squares
        FROM econ__products('econ__centred', len(x) + 2) AS p, econ__products('econ__level_sizes', len(x) + 1) AS b,
            econ__counts AS c
        WHERE CASE
            WHEN p.n = 0 THEN error('econ_reg: no rows are left. Check for nulls, zero weights and singletons.')
            WHEN c.n <= c.k THEN error('econ_reg: too few rows to leave any degrees of freedom. Use fewer terms.')
            WHEN NOT list_max(squares) < 1e150 OR list_min([s FOR s IN squares IF s > 0]) < 1e-150
                THEN error('econ_reg: some values are too large or too small to square. Rescale them.')
            WHEN p.matrix[-1][-1] <= 1e-27 * squares[-1]
                THEN error('econ_reg: the outcome is constant, in the sample or within the absorbed effect.')
            ELSE true END
    ),
    econ__rough AS MATERIALIZED (FROM econ__orthogonalise('econ__gram', x)),
    -- A Gram matrix squares the condition number. Summing the nearly orthonormal columns again restores the digits.
    econ__rotated AS MATERIALIZED (
        SELECT c.unit, c.w, econ__times(r.rotation, c.z) AS z
        FROM econ__centred AS c, (SELECT list_append(basis, residual) AS rotation FROM econ__rough) AS r
    ),
    econ__solution AS MATERIALIZED (
        SELECT
            -- The inverse of G, when G is nearly the identity, is 2I − G.
            list_transform(p.matrix[:-2], lambda g, i: list_transform(g[:-2], lambda v, j: 2 * (i = j)::INT - v)) AS bread,
            econ__times(bread, p.matrix[-1][:-2]) AS shift,
            greatest(p.matrix[-1][-1] - list_inner_product(shift, p.matrix[-1][:-2]), 0) AS ssr
        FROM econ__products('econ__rotated', len(x) + 2) AS p
    ),
    econ__scores AS NOT MATERIALIZED (
        SELECT r.unit, r.z, r.w AS weight, r.z[-1] - list_inner_product(s.shift, r.z[:-2]) AS e, r.w * e AS w
        FROM econ__rotated AS r, econ__solution AS s
    ),
    econ__units AS (
        SELECT s.w * CASE WHEN lower(weights_type) = 'frequency' THEN s.e ELSE s.w END AS w, s.z
        FROM econ__scores AS s WHERE lower(vcov) <> 'iid'
        UNION ALL
        SELECT 1e0, u.z FROM econ__unit_sums('econ__scores', len(x) + 1) AS u WHERE cluster IS NOT NULL
    ),
    econ__terms AS (
        SELECT t.i, CASE WHEN t.i = 1 THEN 'Intercept' ELSE x[t.i - 1] END AS term,
            -- The term as a combination of the centred columns' coefficients. The intercept undoes the centring.
            CASE WHEN t.i = 1 THEN [1e0] || [-v FOR v IN c.mean[:-2]] || [0e0] ELSE econ__unit(t.i, len(x) + 2) END AS pick,
            econ__times(r.basis, pick) AS loading,
            econ__times(s.bread, loading) AS influence,
            CASE WHEN t.i = 1 THEN c.mean[-1] ELSE 0 END
                - list_inner_product(r.residual, pick) + list_inner_product(loading, s.shift) AS estimate,
            CASE
                WHEN o.kind = 'iid' THEN s.ssr / (c.n - c.k) * list_inner_product(loading, influence)
                WHEN o.kind = 'cluster' AND m.n < 2
                    THEN error('econ_reg: there is only one cluster. Cluster on a finer column, or use vcov := ''HC1''.')
                ELSE list_inner_product(influence, econ__times(m.matrix, influence)) * CASE
                    WHEN o.kind = 'hc1' THEN c.n::DOUBLE / (c.n - c.k)
                    -- An effect nested in the clusters counts once in K.
                    ELSE m.n::DOUBLE / (m.n - 1) * (c.n - 1)
                        / (c.n - CASE WHEN c.is_nested THEN len(x) + 1 ELSE c.k END) END
            END AS variance,
            c.n, CASE WHEN o.kind = 'cluster' THEN m.n - 1 ELSE c.n - c.k END AS df
        FROM generate_series(1, len(x) + 1) AS t(i), econ__options AS o, econ__counts AS c, econ__rough AS r,
            econ__solution AS s, econ__products('econ__units', len(x) + 1) AS m
    )
    SELECT t.term, t.estimate, sqrt(greatest(t.variance, 0)) AS std_error, t.estimate / nullif(std_error, 0) AS statistic,
        t.df::BIGINT AS df, t.n::BIGINT AS nobs
    FROM econ__terms AS t
    WHERE t.i > 1 OR absorb IS NULL
    ORDER BY t.i ASC;
