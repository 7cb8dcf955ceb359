// Makes a settings file that is closed to the run read as an empty one.
const fs = require('fs');
const { readFile, readFileSync } = fs;

const isClosed = (error, path) =>
  error && ['EACCES', 'EPERM'].includes(error.code) && /\/\.?(npmrc|yarnrc|yarnrc\.yml)$/.test(String(path));

fs.readFileSync = (path, options) => {
  try {
    return readFileSync(path, options);
  } catch (error) {
    if (!isClosed(error, path)) throw error;
    return readFileSync('/dev/null', options);
  }
};

fs.readFile = (path, ...rest) => {
  const done = rest[rest.length - 1];
  if (typeof done !== 'function') return readFile(path, ...rest);
  readFile(path, ...rest.slice(0, -1), (error, data) =>
    isClosed(error, path) ? readFile('/dev/null', ...rest) : done(error, data));
};
