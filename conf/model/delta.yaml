name: delta
conserve: false
climatology: auto  # month, all, or auto: by month from five years on
