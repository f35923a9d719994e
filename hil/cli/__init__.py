"""The hil command. Modules here import late, so that help is instant."""
