from .arrays import from_episodes as from_episodes
from .arrays import from_flat as from_flat
from .gymnasium_env import from_gymnasium as from_gymnasium
from .gymnax_env import from_gymnax as from_gymnax
from .held_out import held_out_error as held_out_error
from .held_out import split as split
from .minari_dataset import from_minari as from_minari
from .table.read import from_table as from_table
