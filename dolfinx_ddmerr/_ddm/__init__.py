"""FETI, Total FETI and BDD. Every iterate is a pair: a continuous and an equilibrated field."""
