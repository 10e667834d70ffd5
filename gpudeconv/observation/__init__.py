"""How the image was formed: PSF models and checks, blur, noise, borders and bad pixels."""
