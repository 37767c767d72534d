"""Where a problem holds, for given values: its box, its meshed region and its boundary parts."""
