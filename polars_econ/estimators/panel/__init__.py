"""Panel models: static ones by least squares on transformed columns, and dynamic ones by GMM."""
