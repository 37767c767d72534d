name: learned_base
