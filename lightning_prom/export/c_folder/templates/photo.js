// From a file to the pixels that `prom predict` would see, or an error that says what to do.
//
// Browsers differ from Pillow, and from each other, in which metadata they follow. So the browser
// gets a file whose only metadata is its colour profile, and the orientation is applied here.

const MAX_ASPECT = 16, DIM = 32;  // as in images.py
const CONVERT = "Save it as a JPEG or PNG file, or use prom predict.";

// What each EXIF orientation does to x and y, as a canvas's matrix.
const TURNS = {
  1: [1, 0, 0, 1], 2: [-1, 0, 0, 1], 3: [-1, 0, 0, -1], 4: [1, 0, 0, -1],
  5: [0, 1, 1, 0], 6: [0, 1, -1, 0], 7: [0, -1, -1, 0], 8: [0, -1, 1, 0],
};

// One character for each byte.
const textOf = (bytes, start, end) => new TextDecoder("latin1").decode(bytes.subarray(start, end));
const viewOf = bytes => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

// Each of these returns the `parts` of the file to decode, and what its metadata says.
function readJpeg(bytes) {
  const found = { parts: [bytes] };
  let isCmyk = false;
  for (let at = 2; at + 4 < bytes.length && !(bytes[at] === 0xff && bytes[at + 1] === 0xda);) {
    const marker = bytes[at + 1];
    if (bytes[at] !== 0xff || marker === 0xff || marker === 0) { at++; continue; }  // padding
    const body = bytes.subarray(at + 4, at += 2 + viewOf(bytes).getUint16(at + 2));
    const start = textOf(body, 0, 32);
    if (marker >= 0xc0 && marker <= 0xc2) isCmyk = body[5] === 4;
    if (marker === 0xe2 && start.startsWith("ICC_PROFILE")) found.hasProfile = true;
    if (marker !== 0xe1) continue;
    if (start.startsWith("Exif")) found.exif ??= body.slice();
    if (start.startsWith("http://ns.adobe.com/xap/1.0/")) found.xmp = textOf(body);
    body.fill(0);
  }
  if (isCmyk && found.hasProfile)
    throw new Error("It has a CMYK colour profile. Save it in RGB, or use prom predict.");
  return found;
}

async function readPng(bytes) {
  const found = { parts: [bytes.subarray(0, 8)], isDeep: bytes[24] === 16, isGrey: !bytes[25] };
  for (let at = 8, type; at + 12 <= bytes.length && type !== "IEND";) {
    const chunk = bytes.subarray(at, at += 12 + viewOf(bytes).getUint32(at));
    const body = chunk.subarray(8, -4);
    type = textOf(chunk, 4, 8);
    if (["IHDR", "PLTE", "tRNS", "iCCP", "IDAT", "IEND"].includes(type)) found.parts.push(chunk);
    if (type === "iCCP") found.hasProfile = true;
    if (type === "eXIf") found.exif = body;
    if (!["tEXt", "zTXt", "iTXt"].includes(type)) continue;
    const key = textOf(body, 0, body.indexOf(0));
    if (key === "XML:com.adobe.xmp") found.xmp = await pngText(type, body);
    if (key === "Raw profile type exif") {  // ImageMagick's: three lines, and then hexadecimal
      const digits = (await pngText(type, body)).split("\n").slice(3).join("");
      found.exif ??= Uint8Array.from(digits.match(/../g) ?? [], pair => parseInt(pair, 16));
    }
  }
  return found;
}

async function pngText(type, body) {
  let start = body.indexOf(0) + 1;
  const isCompressed = type === "zTXt" || (type === "iTXt" && body[start]);
  if (type === "zTXt") start++;
  if (type === "iTXt") start = body.indexOf(0, body.indexOf(0, start + 2) + 1) + 1;
  if (!isCompressed) return textOf(body, start);
  const stream = new Blob([body.subarray(start)]).stream();
  return new Response(stream.pipeThrough(new DecompressionStream("deflate"))).text().catch(() => "");
}

function readWebp(bytes) {
  const found = { parts: [bytes] };
  for (let at = 12, size; at + 8 <= bytes.length; at += 8 + size + size % 2) {
    size = viewOf(bytes).getUint32(at + 4, true);
    const type = textOf(bytes, at, at + 4), body = bytes.subarray(at + 8, at + 8 + size);
    if (type === "ICCP") found.hasProfile = true;
    if (type === "XMP ") found.xmp = textOf(body);
    if (type === "EXIF") found.exif = body.slice(), body.fill(0);
  }
  return found;
}

async function readFile(file) {
  const bytes = new Uint8Array(await file.arrayBuffer()), start = textOf(bytes, 0, 64);
  if (start.startsWith("\xff\xd8\xff")) return readJpeg(bytes);
  if (/^.PNG/.test(start)) return readPng(bytes);
  if (/^RIFF....WEBP/s.test(start)) return readWebp(bytes);
  if (/^(GIF8|BM)/.test(start)) return { parts: [bytes] };
  if (/^....ftyp.*avi[fs]/s.test(start))  // whose rotation Pillow and browsers follow alike
    return { parts: [bytes], hasProfile: /colr(prof|rICC)/.test(textOf(bytes, 0, 65536)) };
  if (/^....ftyp(hei|hev|m[is]f1)/s.test(start)) throw new Error(`It is a HEIC photo. ${CONVERT}`);
  throw new Error(`It is no JPEG, PNG, WebP, AVIF, GIF or BMP picture. ${CONVERT}`);
}

// The orientation tag's value, or undefined if there is none that can be read.
function exifOrientation(exif) {
  while (textOf(exif, 0, 4) === "Exif") exif = exif.subarray(6);
  if (exif.length < 8 || !/^(II|MM)/.test(textOf(exif, 0, 2))) return;
  const view = viewOf(exif), isLittle = exif[0] === 0x49;
  const short = at => view.getUint16(at, isLittle), long = at => view.getUint32(at, isLittle);
  const table = long(4), count = table + 2 <= exif.length ? short(table) : 0;
  for (let at = table + 2; at < table + 2 + 12 * count && at + 12 <= exif.length; at += 12) {
    if (short(at) !== 0x0112) continue;
    const type = short(at + 2);  // 3 is right, and some writers take another kind of integer
    return [3, 8].includes(type) ? short(at + 8) : [4, 9].includes(type) ? long(at + 8) : 1;
  }
}

function orientationOf({ exif, xmp }) {
  return (exif && exifOrientation(exif)) ?? xmp?.match(/tiff:Orientation(?:="|>)(\d)/)?.[1];
}

// Upright, over white where it is transparent, and without the far ends of a thin strip.
function draw(photo, orientation, canvas) {
  const longest = MAX_ASPECT * Math.min(photo.width, photo.height);
  const width = Math.min(photo.width, longest), height = Math.min(photo.height, longest);
  const turn = TURNS[orientation] ?? TURNS[1];
  [canvas.width, canvas.height] = turn[0] ? [width, height] : [height, width];
  const context = canvas.getContext("2d", { willReadFrequently: true });
  context.fillStyle = "white";
  context.fillRect(0, 0, canvas.width, canvas.height);
  if (context.getImageData(0, 0, 1, 1).data.some(value => value < 250))
    throw new Error("This browser cannot read it back from a canvas. Scale it down, or allow that.");
  context.setTransform(...turn, canvas.width / 2, canvas.height / 2);
  const left = (photo.width - width) >> 1, top = (photo.height - height) >> 1;
  context.drawImage(photo, left, top, width, height, -width / 2, -height / 2, width, height);
  return context.getImageData(0, 0, canvas.width, canvas.height);
}

// Draws the photo on the canvas, and returns its RGBA pixels.
async function readPhoto(file, canvas, hasValueRange) {
  const found = await readFile(file);
  if (found.isDeep && found.isGrey && hasValueRange)
    throw new Error("A browser keeps only 8 of its 16 bits. Use prom predict.");
  const colorSpaceConversion = found.hasProfile ? "default" : "none";
  const photo = await createImageBitmap(new Blob(found.parts), { colorSpaceConversion }).catch(() => {
    throw new Error(`It is damaged, or too large or too new for this browser. ${CONVERT}`);
  });
  const pixels = draw(photo, orientationOf(found), canvas);
  photo.close();
  if (found.isDeep && pixels.data.every((value, index) => value < DIM || index % 4 === 3))
    throw new Error("It uses less than an eighth of its 16 bits' range. Scale it to the full range.");
  return pixels;
}
