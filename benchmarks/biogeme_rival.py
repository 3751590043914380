"""The paper's model in Biogeme, on two paths a trip. It prints the optimum as JSON.

Biogeme needs an older pandas, so this runs in its own environment: see `against_biogeme`.
Its Hessian is turned off, which is its quickest setting.
"""

import json
import sys
from pathlib import Path

import pandas as pd
from biogeme.biogeme import BIOGEME
from biogeme.database import Database
from biogeme.expressions import (
    Beta,
    IntegrateNormal,
    PanelLikelihoodTrajectory,
    RandomVariable,
    Variable,
    exp,
    log,
)
from biogeme.parameters import Parameters


def main(table: str, problem_file: str) -> None:
    problem = json.loads(Path(problem_file).read_text())
    database = Database("trips", pd.read_csv(table))
    database.panel("card")
    aliases = {name: f"b{number}" for number, name in enumerate(problem["start"])}
    beta = {name: Beta(aliases[name], v, None, None, 0) for name, v in problem["start"].items()}
    habit = beta["sigma"] * RandomVariable("u") * Variable("fastest")

    def panel(k: int):
        """Attributes are the second path's less the first's."""
        utility = habit
        for name in problem["attributes"]:
            utility += beta.get(name, beta.get(f"{name}[{k}]")) * Variable(name)
        gap = Variable("w1") - Variable("w2")
        return PanelLikelihoodTrajectory(Variable("w2") + gap / (1 + exp(utility)))

    odds = exp(sum(beta[f"membership.{x}[1]"] * Variable(x) for x in problem["features"]))
    mixture = (odds * panel(1) + panel(2)) / (1 + odds)
    model = BIOGEME(
        database,
        log(IntegrateNormal(mixture, "u", problem["nodes"])),
        parameters=Parameters(),  # else it writes a settings file
        calculating_second_derivatives="never",
        generate_html=False,
        generate_yaml=False,
        save_iterations=False,
    )
    model.model_name = "paths"
    results = model.estimate()
    values = results.get_beta_values()
    found = {name: float(values[alias]) for name, alias in aliases.items()}
    print(json.dumps({"log_likelihood": float(results.final_log_likelihood), "values": found}))


if __name__ == "__main__":
    main(*sys.argv[1:])
