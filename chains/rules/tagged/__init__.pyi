from .routes import customer_law as customer_law
