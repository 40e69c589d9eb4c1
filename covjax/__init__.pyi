from .analysis.continuation import continue_equilibria as continue_equilibria
from .analysis.disease_free import disease_free_state as disease_free_state
from .analysis.formulas import derive_formulas as derive_formulas
from .analysis.qualitative import analyze as analyze
from .analysis.reproduction import next_generation_matrix as next_generation_matrix
from .analysis.reproduction import r0 as r0
from .analysis.reproduction import sensitivity_indices as sensitivity_indices
from .control.comparison import compare_strategies as compare_strategies
from .control.cost_effectiveness import rank_by_cost_effectiveness as rank_by_cost_effectiveness
from .control.optimum import optimal_control as optimal_control
from .control.optimum import optimal_objective as optimal_objective
from .control.problem import Control as Control
from .control.problem import Problem as Problem
from .core.errors import InputError as InputError
from .data.reading import read_data as read_data
from .fitting.estimation import fit as fit
from .model.base import Flow as Flow
from .model.base import Model as Model
from .model.knots import Knots as Knots
from .report.pipeline import write_report as write_report
from .simulation.trajectory import simulate as simulate
from .study.loading import Study as Study
from .study.loading import load as load
from .sweeps.running import sweep as sweep

__version__: str
