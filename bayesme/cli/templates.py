"""The example analysis files that `bayesme init` writes."""

DESIGNS = {
    "regression": "ErrorRegression",
    "pooled": "PooledRegression",
    "exposure": "PooledExposure",
    "calibration": "LabCalibration",
    "capture": "CaptureRecapture",
}
DATA = {
    "regression": "nhanes",
    "pooled": "lead_pools",
    "exposure": "hdl_pools",
    "calibration": "hdl_labs",
    "capture": "deer_mice",
}

_BODIES = {
    "regression": """\
formula = "stroke ~ sbp + age"   # sbp is the true, usual blood pressure
data = "nhanes.csv"
family = "bernoulli"             # or gaussian, binomial, poisson, negative_binomial, ordinal, multinomial
missing = "drop"                 # leave out rows with no outcome, and say so
methods = ["bayes", "naive", "calibration"]
per = { sbp = 10, age = 10 }     # the increments for the report's odds ratios

[errors.sbp]
model = "Classical"              # or Systematic, Misclassified, Additive, Undercount, Overcount, Detection, Berkson
replicates = ["sbp1", "sbp2", "sbp3"]
# With one reading, name its column above and give its error instead:
# sd = 8
# sd = { distribution = "LogNormal", mu = 2.1, sigma = 0.2 }

# [latent.sbp]                   # the true values' model, which by default follows the readings
# dist = "lognormal"
# sd = "~ age"
""",
    "pooled": """\
formula = "lead ~ age + sex"     # a row for each person, with the reading of their pool
data = "lead_pools.csv"
pool = "pool"
family = "lognormal"             # or gamma, gaussian, student_t
methods = ["bayes", "naive", "mcmle"]
per = { age = 10 }               # the increments for the report's ratios
# This example warns: lead has a longer tail than any of these families, which inflates sigma.
# sigma = "~ sex"                # if people's spread differs by group
# assays = "assays.csv"          # if the readings are in a file of their own
# volume = "volume"
# limit = 0.2
# error = { model = "Classical", sd = 0.05 }
""",
    "exposure": """\
formula = "diabetes ~ hdl + age + sex"   # a row for each person; hdl is their true value
data = "hdl_pools.csv"
exposure = "hdl"                 # the reading of the person's pool
pool = "pool"                    # each pool holds only cases, or only controls
processing_error = true          # an error that only pools of two or more have
methods = ["bayes", "naive", "calibration"]
per = { hdl = 10, age = 10 }     # the increments for the report's odds ratios
# latent = "lognormal"           # or normal, gamma; by default it follows the readings
# matched_set = "pair"
# assays = "assays.csv"          # if the readings are in a file of their own
# limit = 20
# error = { model = "Classical", sd = 2 }
""",
    "calibration": """\
formula = "diabetes ~ hdl + age + sex"   # hdl is the true value
data = "hdl_labs.csv"
exposure = "hdl"                 # each study's own lab
reference = "reference"          # the reference lab; empty for most people
study = "study"
methods = ["bayes", "naive", "exact"]
per = { hdl = 10, age = 10 }     # the increments for the report's odds ratios
# cuts = [40, 60]
# matched_set = "pair"
# lab_bias = true
# transform = "log"
""",
    "capture": """\
formula = "~ sex + age + weight" # the log odds of capture
behaviour = true                 # a change after first capture
time = false                     # a level for each occasion
# heterogeneity = "normal"       # or mixture: differences in catchability that no covariate explains
methods = ["bayes", "naive"]

[captures]
layout = "strings"               # or wide, counts, long, inp; the other keys are those of Captures.from_<layout>
data = "deer_mice.csv"
history = "ch"

[errors.weight]
model = "Classical"
sd = 0.5                         # grams, assumed for this example
""",
}


def analysis_file(design: str) -> str:
    return f"""\
# Run this with: bayesme fit analysis.toml
# The keys are the arguments of bayesme.{DESIGNS[design]}. Paths are from this file's folder.
# {DATA[design]}.txt describes the example data. The first of the methods is saved and reported.
design = "{DESIGNS[design]}"
seed = 1
{_BODIES[design]}
[save]
log_likelihood = false           # keeps fit.nc small; bayesme recomputes it, but ArviZ alone cannot
# keep = "all"                   # fit.nc holds only the columns that the model uses; or list some more

[priors]                         # the report lists every name, with its default
# Intercept = {{ distribution = "Normal", mu = 0, sigma = 10 }}

# [options.bayes]
# draws = 2000

# [read]                         # the options of bayesme.read_table, if a message asks for one
# decimal = ","
"""
