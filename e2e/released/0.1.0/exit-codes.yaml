# Each command is run in the root of the repository, with an empty environment.
# It did its job.
- {code: 0, run: [lockstep, check, examples/error-counts/pipeline.yaml]}
- {code: 0, run: [lockstep, --version]}
- {code: 0, run: [lockstep-operator, --version]}
# It failed.
- {code: 1, run: [lockstep, sql, "SELECT raise_error(CAST(value AS STRING)) FROM source", --lines, LICENSE]}
- {code: 1, run: [lockstep-operator, --worker-image, lockstep, --log, "a=b=c"]}
# The usage is wrong, or the manifest is invalid.
- {code: 2, run: [lockstep, run]}
- {code: 2, run: [lockstep, run, charts/lockstep/Chart.yaml]}
- {code: 2, run: [lockstep, check, charts/lockstep/Chart.yaml]}
- {code: 2, run: [lockstep-operator]}
