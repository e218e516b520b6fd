/** A readers-writer lock. Most faults overlap, but some need a site in which nothing else happens. */
export class Turns {
  private readonly sharing = new Set<Promise<unknown>>();
  private exclusive: Promise<unknown> | undefined;

  async shared<T>(work: () => Promise<T>): Promise<T> {
    while (this.exclusive) await this.exclusive;
    const working = work();
    this.sharing.add(working);
    return working.finally(() => this.sharing.delete(working));
  }

  async alone<T>(work: () => Promise<T>): Promise<T> {
    while (this.exclusive) await this.exclusive;
    const working = Promise.allSettled(this.sharing).then(work);
    this.exclusive = Promise.allSettled([working]).then(() => (this.exclusive = undefined));
    return working;
  }
}
