"""Bundle the tables of splits."""

from PyInstaller.utils.hooks import collect_data_files

datas = collect_data_files("splitting")
