"""Reading meaning out of data and results: noise, γ, blur, objects and their measurements."""
