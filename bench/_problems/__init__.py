"""The problems: each module makes an OCP, its tube and a first guess."""
