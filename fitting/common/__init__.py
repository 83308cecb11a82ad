"""What every other package needs: errors, status codes and the wording of counts."""
