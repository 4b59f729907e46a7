DISPATCH: object
