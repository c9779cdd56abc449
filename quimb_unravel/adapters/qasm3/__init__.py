"""OpenQASM 3 is read from the syntax tree of the ``openqasm3`` package.

The source is the language's specification at openqasm.com. These modules need Qiskit, so they are
imported only when a program is read.
"""
