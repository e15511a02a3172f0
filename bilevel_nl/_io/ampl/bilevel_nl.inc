# What an AMPL model needs for bilevel_nl. Include it before the declarations.

suffix level    integer, >= 0, <= 2, IN;  # 2 marks the follower's variables, rows and objective
suffix follower integer, >= 0, IN;        # which of several followers
suffix pair     integer, >= 0, IN;        # ties a variable to its row of a variational inequality
suffix multiplier integer, >= 0, IN;      # makes a variable the dual of a follower's row

option solver bilevel_nl;

# AMPL's rewriting ignores levels, and would silently change the problem.
option presolve 0;
option substout 0;
option pl_linearize 0;

option bilevel_nl_auxfiles rc;            # so that messages use the model's names
