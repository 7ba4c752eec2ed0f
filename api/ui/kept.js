// @ts-check
// Values that this tab keeps through reloads.

/**
 * Gives the value that was saved under a name, or else `initial`, and a function that saves it again.
 * @template T
 * @param {string} name
 * @param {T} initial
 * @returns {[T, () => void]}
 */
export function kept(name, initial) {
  const value = JSON.parse(sessionStorage.getItem(name) ?? "null") ?? initial;
  function save() {
    try {
      sessionStorage.setItem(name, JSON.stringify(value));
    } catch {
      // Text that is over the browser's quota lasts only as long as the page.
    }
  }
  return [value, save];
}
