"""The ECG systems of Lim, Lynn and Cordes."""
