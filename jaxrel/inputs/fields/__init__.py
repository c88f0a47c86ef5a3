"""Variables that are arrays over points or times: a linear expansion of independent terms, and then a marginal."""
