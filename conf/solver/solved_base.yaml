name: solved_base
