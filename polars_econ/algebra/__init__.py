"""Expression trees and small dense solvers. Nothing here sees a row."""
