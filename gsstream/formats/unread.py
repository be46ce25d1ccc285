"""Files that people have and gsstream does not read, so that it can say what they are."""

# For each piece of advice, the formats that it is given for: a name as it follows "it is", the
# extensions, and a pattern of the first bytes. Noise must all but never match a pattern.
UNREAD: dict[str, list[tuple[str, str, bytes | None]]] = {
    "save it as CSV": [
        (
            "a spreadsheet",
            ".xlsx .ods",
            rb"PK\x03\x04.{26}(\[Content_T|mimetype|_rels/|docProps/|xl/)",
        ),
        ("an old Excel file", ".xls", rb"\xd0\xcf\x11\xe0\xa1\xb1"),
    ],
    "unpack it first": [
        ("a zip archive", ".zip", rb"PK\x03\x04.\0"),
        ("a gzip file", ".gz .tgz", rb"\x1f\x8b\x08[\0-\x1f]....[\0\x02\x04]"),
        ("a bzip2 file", ".bz2 .coco", rb"BZh[1-9]1AY&SY"),
        ("an xz file", ".xz", rb"\xfd7zXZ\0"),
        ("a Zstandard file", ".zst", rb"\x28\xb5\x2f\xfd"),
        ("a 7-Zip archive", ".7z", rb"7z\xbc\xaf\x27\x1c"),
        ("a RAR archive", ".rar", rb"Rar!\x1a\x07"),
        ("a tar archive", ".tar", rb".{257}ustar[\0 ]"),
        ("a SoundTrap recording", ".sud", None),
    ],
    "export its samples as CSV, MATLAB, HDF5 or WAV": [
        ("a LabVIEW TDMS file", ".tdms .tdms_index", rb"TDS[mh].\0\0\0"),
        ("a Tektronix WFM file", "", rb"(\x0f\x0f|\xf0\xf0):WFM#|.{0,3}LLWFM"),
        ("a Tektronix ISF file", ".isf", rb":WFM(PRE|P:|OUTPRE|O:)|:?BYT_NR? \d;"),
        ("a LeCroy waveform file", ".trc", rb".{0,40}WAVEDESC\0"),
        ("a Keysight waveform file", "", rb"AG(01|03|10)(.{4}){1,2}.\0\0\0"),
        ("a Rigol waveform file", "", rb"RG0[1-3](.{4}){1,2}.\0\0\0|\x01\xff\xff\xff.{4}(DS|MSO)"),
        ("a Rigol waveform file", "", rb"[\xa1\xa5]\xa5(\0\0|\x38\0|\xa4\x01)(\0\0|DS|MS)"),
        ("an OWON waveform file", "", rb"SPB(XDS|[A-Z]\d\d)"),
        ("a Rohde & Schwarz waveform file", "", rb"\{TYPE: ?(SMU-)?M?WV"),
        ("an oscilloscope's waveform file", ".wfm .wvf .wdf .psdata", None),
        ("a Saleae capture", ".sal", rb"<SALEAE>"),
        ("a SatDump ZIQ recording", ".ziq", rb"ZIQ_[\0\x01]"),
        ("an Octave binary file", "", rb"Octave-1-[LB]"),
        ("a Parquet or Arrow file", ".parquet .feather", rb"PAR1\x15|ARROW1\0\0"),
        ("a classic netCDF file", "", rb"CDF[\x01\x02].{4}\0\0\0[\0\x0a]"),
        ("a FITS file", ".fits", rb"SIMPLE  = "),
        ("a packet capture", ".pcap", rb"(\xd4\xc3|M<)\xb2\xa1\x02\0|\xa1\xb2\xc3\xd4\0\x02"),
        ("a packet capture", ".pcapng", rb"\n\r\r\n.{4}(M<\+\x1a|\x1a\+<M)"),
        ("a pickle", ".pkl .pickle", rb"\x80[\x04\x05]\x95.{4}\0\0\0\0.{1,8}numpy"),
        ("a picture", ".png .jpg", rb"\x89PNG\r\n|\xff\xd8\xff[\xe0\xe1]..(JFIF|Exif)"),
        ("a PDF file", ".pdf", rb"%PDF-\d"),
        ("an MP4 file", ".mp4 .m4a", rb"\0\0\0.ftyp"),
        ("an XML file", ".xml", rb"(\xef\xbb\xbf)?<\?xml "),
    ],
    "give the path of a .sigmf-meta file that lies beside its samples": [
        ("SigMF metadata alone", "", rb'\s*\{\s*"(global|captures|annotations)"\s*:'),
    ],
}
