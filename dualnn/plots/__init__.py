"""Figures and animations, by matplotlib, which is imported only when one is drawn."""
