name: kan
