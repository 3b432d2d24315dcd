"""The 17 moves of Tjelmeland and Scharpf's XdeParameter vignette, vectorised over genes."""
