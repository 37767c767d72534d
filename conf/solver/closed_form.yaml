name: closed_form
