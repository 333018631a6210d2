from .agents import AGENT_NAMES as AGENT_NAMES
from .agents import make_agent as make_agent
from .agents import register_baseline as register_baseline
from .experiments.plots import plot_spending as plot_spending
from .experiments.plots import plot_study as plot_study
from .experiments.reports import load_results as load_results
from .learning import load_agent as load_agent
from .learning import train as train
