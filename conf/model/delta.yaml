name: delta
conserve: false
climatology: auto  # month, all, or auto: by month if the record is long enough
