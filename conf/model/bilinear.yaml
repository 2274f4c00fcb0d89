name: bilinear
conserve: false
